// A quarter of a torus with the radii 1.5 and 0.5. Its mouth lies in the plane y = 0.
SetFactory("OpenCASCADE");
Torus(1) = {0, 0, 0, 1.5, 0.5, Pi/2};
Physical Volume("air") = {1};
Physical Surface("mouth") = Surface In BoundingBox{0.9, -0.1, -0.6, 2.1, 0.1, 0.6};
