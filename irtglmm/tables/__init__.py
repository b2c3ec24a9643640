"""Reading, reshaping and checking tables. pandas stops here: kernels take arrays."""
