"""The control core: values in, setpoints out, with no I/O and no clock."""
