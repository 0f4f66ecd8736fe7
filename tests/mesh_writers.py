"""Mesh files for tests: written by gmsh from a script, or line by line."""

import gmsh
from launch import ROOT

OCC = 'SetFactory("OpenCASCADE");\n'
CAVITY = (ROOT / "meshes" / "cavity.geo").read_text()
_MSH_TYPES = {2: 1, 3: 2, 6: 9}  # lines and triangles, by their number of nodes


def write_geo(folder, script):
    path = folder / "model.geo"
    path.write_text(script, encoding="utf-8")
    return path


def save_with_gmsh(folder, script, name="model.msh", partitions=0, **mesh_options):
    """What gmsh saves as `name`, after meshing the script with these `Mesh.` options."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(write_geo(folder, script + "\n")))
        for option, value in mesh_options.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.model.mesh.generate(3)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.write(str(folder / name))
    finally:
        gmsh.finalize()
    return folder / name


def write_msh(folder, points, elements, groups=None, msh_type=None):
    """A file of format 2.2, all in one entity. Its node numbers have gaps and run backwards."""
    numbers = [7 * (len(points) - index) for index in range(len(points))]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(points)]
    for number, point in zip(numbers, points, strict=True):
        lines.append(" ".join(map(str, [number, *point, 0][:4])))
    lines += ["$EndNodes", "$Elements", len(elements)]
    for index, nodes in enumerate(elements):
        head = [index + 1, msh_type or _MSH_TYPES[len(nodes)], 2, groups[index] if groups else 0, 1]
        lines.append(" ".join(map(str, head + [numbers[node] for node in nodes])))
    path = folder / "listed.msh"
    path.write_text("\n".join(map(str, [*lines, "$EndElements", ""])))
    return path
