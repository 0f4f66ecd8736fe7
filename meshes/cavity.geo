// An acoustic cavity, 1 by 0.6: air for x < 0.75, and a layer of foam behind it.
h = 0.2;
Point(1) = {0, 0, 0, h};
Point(2) = {0.75, 0, 0, h};
Point(3) = {1, 0, 0, h};
Point(4) = {1, 0.6, 0, h};
Point(5) = {0.75, 0.6, 0, h};
Point(6) = {0, 0.6, 0, h};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6};
Curve Loop(2) = {2, 3, 4, -7};
Plane Surface(1) = {1};
Plane Surface(2) = {2};

Physical Surface("air", 1) = {1};
Physical Surface("foam", 2) = {2};
Physical Curve("left", 1) = {6};
Physical Curve("right", 2) = {3};
Physical Curve("floor", 3) = {1, 2};
Physical Curve("ceiling", 4) = {4, 5};
