// A room of 5 by 4 by 3.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 5, 4, 3};
MeshSize{PointsOf{Volume{1};}} = 2;

Physical Volume("air", 1) = {1};
Physical Surface("walls", 1) = {1:4};
Physical Surface("floor", 2) = {5};
Physical Surface("ceiling", 3) = {6};
