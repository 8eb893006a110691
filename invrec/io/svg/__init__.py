"""SVG drawings: what a browser would work out is written into them, and resvg renders them."""
