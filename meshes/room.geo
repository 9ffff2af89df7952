// An L-shaped room, 4 x 3 x 2, whose wall at x = 0 is open.
// gmsh -3 room.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 4, 3, 2};
Box(2) = {2.75, 2, 0, 1.25, 1, 2};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

e = 1e-6;
Physical Volume("air", 1) = {3};
Physical Surface("opening", 2) = Surface In BoundingBox{-e, -e, -e, e, 3 + e, 2 + e};
Mesh.MeshSizeMin = 0.4;
Mesh.MeshSizeMax = 0.4;
