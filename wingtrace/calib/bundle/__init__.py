"""The one bundle adjuster."""
