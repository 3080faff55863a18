"""The figures and the page of `ebleak analyse`, drawn from what its folder holds."""
