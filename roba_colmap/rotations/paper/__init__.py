"""The published cost: its moments, Adam and Levenberg-Marquardt."""
