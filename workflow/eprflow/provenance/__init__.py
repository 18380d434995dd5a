"""What each result was made from. That alone decides whether it is up to date; dates and places do not."""
