"""The `heatmap` method: a small pretrained network that draws a map for each landmark."""
