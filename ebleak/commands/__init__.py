"""The commands: arguments in, files out. Each imports what it needs only when it runs."""
