"""The compiled inner loops. Their plain NumPy references are in the tests."""
