// The ring between circles of radius 0.5 and 1, in curved cells.
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 0.5};
Circle(2) = {0, 0, 0, 1};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {2, 1};
Mesh.MeshSizeMax = 0.4;
Mesh.MeshSizeFromCurvature = 12;
Mesh.ElementOrder = 5;

Physical Surface("ring", 1) = {1};
Physical Curve("inner", 1) = {1};
Physical Curve("outer", 2) = {2};
