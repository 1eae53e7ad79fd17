"""What an animal does in each frame and in each wingbeat."""
