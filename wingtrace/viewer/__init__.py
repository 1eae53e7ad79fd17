"""A local web page to inspect results, label frames and mend tracks."""
