"""What earlier occasions leave behind."""
