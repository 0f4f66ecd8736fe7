// A square with a cavity of 0.01 by 0.01 on a neck 2e-6 wide, in one coarsely meshed curve.
Point(1)={1,1,0};
Point(2)={0.43000099999999997,1,0};
Point(3)={0.43000099999999997,1.01,0};
Point(4)={0.435,1.01,0};
Point(5)={0.435,1.02,0};
Point(6)={0.425,1.02,0};
Point(7)={0.425,1.01,0};
Point(8)={0.429999,1.01,0};
Point(9)={0.429999,1,0};
Point(10)={0,1,0};
Point(11)={0,0,0};
Point(12)={1,0,0};
Line(1)={1:10};Line(2)={10,11};Line(3)={11,12};Line(4)={12,1};Curve Loop(1)={1:4};Plane Surface(1)={1};Transfinite Curve{1}=5;
