"""The public functions. Each checks its arguments and hands a method to the driver."""
