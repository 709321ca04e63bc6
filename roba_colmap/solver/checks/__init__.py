"""Tests for inputs that are not what they seem, one a file."""
