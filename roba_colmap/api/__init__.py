"""The entry points. Each is short, and reads as the data flow of its job."""
