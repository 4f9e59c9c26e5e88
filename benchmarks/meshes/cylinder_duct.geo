// The duct of Schäfer and Turek's benchmark 3D-1Z.
// gmsh -3 -bin cylinder_duct.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2.5, 0.41, 0.41};
Cylinder(2) = {0.5, 0.2, 0, 0, 0, 0.41, 0.05};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Physical Surface("left", 1) = Surface In BoundingBox{-0.1, -1, -1, 0.1, 1, 1};
Physical Surface("right", 2) = Surface In BoundingBox{2.4, -1, -1, 2.6, 1, 1};
Physical Surface("cylinder", 3) = Surface In BoundingBox{0.4, 0.1, -1, 0.6, 0.3, 1};
Physical Volume("fluid", 4) = {3};

Field[1] = MathEval;
Field[1].F = "Min(0.022 + 0.3 * (Sqrt((x - 0.5)^2 + (y - 0.2)^2) - 0.05), 0.11)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.ElementOrder = 2;
