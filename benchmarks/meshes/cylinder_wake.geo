// The channel of Schäfer and Turek's 2D benchmarks, with the wake resolved.
// gmsh -2 -bin cylinder_wake.geo
Include "../../demos/meshes/cylinder_channel.geo";
Field[1].F = "Min(0.011 + 0.15 * (Sqrt((x - 0.2)^2 + (y - 0.2)^2) - 0.05), 0.026 + 0.02 * x * x)";
