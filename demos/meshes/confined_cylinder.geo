// A cylinder of radius 1 midway between walls at y = -2 and y = 2.
// gmsh -2 -bin confined_cylinder.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {-8, -2, 0, 16, 4};
Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Curve("ends", 1) = {Curve In BoundingBox{-8.1, -3, -1, -7.9, 3, 1},
                             Curve In BoundingBox{7.9, -3, -1, 8.1, 3, 1}};
Physical Curve("cylinder", 2) = Curve In BoundingBox{-1.1, -1.1, -1, 1.1, 1.1, 1};
Physical Surface("fluid", 3) = {3};

Field[1] = MathEval;
Field[1].F = "0.13 + 0.15 * (Sqrt(x^2 + y^2) - 1)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.ElementOrder = 3;
