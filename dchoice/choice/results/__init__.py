"""What a fit or a posterior of people's choices offers."""
