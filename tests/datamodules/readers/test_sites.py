import pytest

from solarnets.datamodules.readers.sites import SiteTable
from solarnets.errors import InputError
from solarnets.solar.site import Site


def listed(folder, text, **settings):
    (folder / "sites.csv").write_text(text)
    return SiteTable(str(folder / "sites.csv"), **settings).sites()


def test_each_row_gives_a_reader_and_a_site(tmp_path):
    text = "ID;File;Lat;Lon;label;tilt;azimuth;capacity_kw;remark\n007;a/b.csv;48,5;11;end;30;180;5;x\nroof;;1;2;;;;;\n"
    (tmp_path / "roof.csv.gz").touch()
    plant, roof = listed(tmp_path, text, label="start")
    assert (plant.name, plant.reader.path, plant.reader.label) == ("007", str(tmp_path / "a/b.csv"), "end")
    assert plant.site == Site(48.5, 11, None, 30, 180, 5)
    assert (roof.reader.path, roof.reader.label, roof.site) == (str(tmp_path / "roof.csv.gz"), "start", Site(1, 2))


def test_a_bad_row_keeps_its_fault_and_spares_the_others(tmp_path):
    sites = listed(tmp_path, "id,latitude,longitude,use\na,north,2,x\nb,95,2,x\nc,,2,x\nd,1,2,x\ne,1,2,y\n", use="x")
    assert [bool(site.fault) for site in sites] == [True, True, True, False]
    assert "site a: its latitude 'north' is no number" in sites[0].fault


@pytest.mark.parametrize(
    ("text", "message"),
    [("id,latitude\na,1\n", "no column longitude"), ("id,lat,lon\na,1,2\na,3,4\n", "the same"), ("id,lat,lon\n", "no")],
)
def test_a_table_that_cannot_list_sites_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        listed(tmp_path, text)
