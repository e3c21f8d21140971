"""Forward-looking choice with learning (Prakhya 2005)."""
