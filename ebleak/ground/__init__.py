"""The ground experiment: schedule, scan, filters, noise and the observation operator."""
