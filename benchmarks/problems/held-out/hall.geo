// An L-shaped hall, 2.6 m high.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 6, 3, 2.6};
Box(2) = {0, 0, 0, 3.5, 5, 2.6};
BooleanUnion{ Volume{1}; Delete; }{ Volume{2}; Delete; }
