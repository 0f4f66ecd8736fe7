SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 6.1, 4.3, 2.7};
