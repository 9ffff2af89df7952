// A panel of 300 x 200 mm with a rounded cut-out, in metres.
// gmsh -2 panel.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.3, 0.2};
Rectangle(2) = {0.13, 0.09, 0, 0.08, 0.06, 0.015};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };

e = 1e-6;
Physical Surface("panel") = {3};
Physical Curve("root") = Curve In BoundingBox{-e, -e, -e, e, 0.2 + e, e};
Mesh.MeshSizeMax = 0.02;
Mesh.MinimumCirclePoints = 12;
