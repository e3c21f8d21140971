"""Learning and forward-looking choice (Erdem and Keane 1996; Prakhya 2005)."""
