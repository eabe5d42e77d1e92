"""Tables of people, and the IDs that join them to images."""
