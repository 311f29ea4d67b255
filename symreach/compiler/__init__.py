"""Program → meshes → error bounds → leaf sets → the lift to a hybrid zonotope."""
