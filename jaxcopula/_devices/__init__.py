"""Where a fit runs: devices, processes and memory."""
