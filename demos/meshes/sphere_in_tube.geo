// A sphere of radius 0.2 on the axis of a tube of radius 1.
// gmsh -3 -bin sphere_in_tube.geo
SetFactory("OpenCASCADE");
Cylinder(1) = {-2.5, 0, 0, 5, 0, 0, 1};
Sphere(2) = {0, 0, 0, 0.2};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Physical Surface("sphere", 1) = Surface In BoundingBox{-0.3, -0.3, -0.3, 0.3, 0.3, 0.3};
Physical Volume("fluid", 2) = {3};

Field[1] = MathEval;
Field[1].F = "Min(0.065 + 0.35 * (Sqrt(x^2 + y^2 + z^2) - 0.2), 0.5)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.ElementOrder = 2;
