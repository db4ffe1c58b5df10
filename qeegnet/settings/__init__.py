"""From what the user asks for, in words, keywords and files, to checked settings."""
