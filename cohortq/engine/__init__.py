"""The one simulator: expression trees compiled to programs for `kernels.machine`."""
