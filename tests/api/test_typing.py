from pathlib import Path

import simstudy


def test_the_public_names_are_visible_to_an_editor_and_the_package_says_that_it_is_typed():
    assert set(dir(simstudy)) == set(simstudy.__all__) and all(getattr(simstudy, name) for name in simstudy.__all__)
    assert (Path(simstudy.__file__).parent / "py.typed").exists()
