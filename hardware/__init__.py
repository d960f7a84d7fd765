"""Sources of IQ samples: dongles, rtl_tcp, files and simulated air."""
