"""Everything that FFmpeg decodes, made frame-exact by an index of the packets."""
