"""The release number, where every layer can import it."""

VERSION = "0.3.0"
