// A 2 x 1 membrane with a hole, clamped on its left edge, with a round actuator patch.
// gmsh -2 membrane.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {0.6, 0.5, 0, 0.15};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
Disk(4) = {1.4, 0.5, 0, 0.25};
BooleanFragments{ Surface{3, 4}; Delete; }{}

e = 1e-6;
patch() = Surface In BoundingBox{1.15 - e, 0.25 - e, -e, 1.65 + e, 0.75 + e, e};
rest() = Surface{:};
rest() -= patch();
Physical Surface("skin", 1) = rest();
Physical Surface("actuator", 2) = patch();
Physical Curve("clamp", 3) = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Mesh.MeshSizeMax = 0.08;
