"""QGIS opens, draws and edits a distributed table as it does a plain one.

Only `make qgis-test` runs this file, since QGIS is too large to install for every test run.
"""

import os

import pytest
from qgis.core import (
    QgsApplication,
    QgsDataSourceUri,
    QgsFeature,
    QgsFeatureRequest,
    QgsField,
    QgsFillSymbol,
    QgsGeometry,
    QgsMapRendererSequentialJob,
    QgsMapSettings,
    QgsProject,
    QgsProperty,
    QgsProviderRegistry,
    QgsRectangle,
    QgsSymbolLayer,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QSize, QVariant

from harness.layers import ROWS, WINDOW, only
from harness.remote import fragments_read, log_plans

FAR_SQUARE = "MULTIPOLYGON(((40 40, 41 40, 41 41, 40 41, 40 40)))"


@pytest.fixture(scope="module", autouse=True)
def application(tmp_path_factory):
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    started = QgsApplication([], False, str(tmp_path_factory.mktemp("profile")))
    started.initQgis()
    yield
    started.exitQgis()


@pytest.fixture
def project():
    """It owns the layers, which must let go of their tables before those are dropped."""
    created = QgsProject()
    yield created
    created.clear()


@pytest.fixture
def on_both(proxy_pair, layer, project):
    """Opens the layer on each side, with no key given, and returns what `use` yields for both."""

    def run(use, is_estimated=False):
        results = []
        for database in (proxy_pair.oracle, proxy_pair.subject):
            uri = QgsDataSourceUri(database.server.socket_conninfo(user=layer.owner))
            uri.setDataSource(layer.schema, layer.name, layer.column)
            uri.setUseEstimatedMetadata(is_estimated)
            opened = QgsVectorLayer(uri.uri(), layer.name, "postgres")
            assert opened.isValid()
            results.append(list(use(project.addMapLayer(opened))))
        assert results[1] == results[0]
        return results[1]

    return run


def features(opened, request=None):
    found = opened.getFeatures(request or QgsFeatureRequest())
    return sorted((f.id(), repr(f.attributes()), f.geometry().asWkt()) for f in found)


def draw(opened, extent):
    symbol = QgsFillSymbol.createSimple({})
    by_value = QgsProperty.fromExpression("color_hsv(coalesce(n, 0) * 50, 70, 90)")
    symbol.symbolLayer(0).setDataDefinedProperty(QgsSymbolLayer.PropertyFillColor, by_value)
    opened.renderer().setSymbol(symbol)
    settings = QgsMapSettings()
    settings.setLayers([opened])
    settings.setDestinationCrs(opened.crs())
    settings.setOutputSize(QSize(600, 400))
    settings.setExtent(extent)
    job = QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    assert not job.errors()
    return job.renderedImage()


@only("plain")
def test_the_browser_lists_nothing_of_ours(proxy_pair, layer):
    proxy_pair.run("ALTER TABLE parcels ADD UNIQUE (geom)")
    provider = QgsProviderRegistry.instance().providerMetadata("postgres")
    connection = provider.createConnection(proxy_pair.subject.server.socket_conninfo(), {})
    layers = [
        (table.schema(), table.tableName())
        for schema in connection.schemas()
        for table in connection.tables(schema, connection.Vector)
    ]
    assert {"geoshard", "geoshard_internal"} < set(connection.schemas())
    assert layers == [(layer.schema, layer.name)]


@pytest.mark.parametrize("is_estimated", [False, True], ids=["exact", "estimated"])
def test_open(proxy_pair, layer, on_both, is_estimated):
    proxy_pair.run(f"VACUUM {layer.table}")

    def describe(opened):
        yield [opened.fields()[i].name() for i in opened.primaryKeyAttributes()]
        yield opened.featureCount()
        yield opened.extent().toString(3)
        yield opened.crs().authid(), opened.wkbType(), int(opened.dataProvider().capabilities())
        yield opened.maximumValue(2), sorted(map(str, opened.uniqueValues(2)))
        yield features(opened)

    key, count, extent, *_ = on_both(describe, is_estimated)
    assert (key, count) == ([layer.key], ROWS)
    if layer.type == "geometry":
        assert extent == "0.000,0.000 : 29.500,19.500"


def test_draw(on_both, tmp_path):
    def draw_all_and_part(opened):
        yield draw(opened, QgsRectangle(-1, -1, 31, 21))
        yield draw(opened, QgsRectangle(10.2, 7.2, 19.2, 13.2))

    for number, image in enumerate(on_both(draw_all_and_part)):
        image.save(str(tmp_path / f"map{number}.png"))
        colours = {image.pixel(x, y) for x in range(0, 600, 7) for y in range(0, 400, 7)}
        assert len(colours) > 7


@only("plain", "odd")
def test_identify(cluster, proxy, layer, on_both):
    log_plans(proxy, layer.owner)
    starts = []

    def identify(opened):
        starts.append(cluster.proxy.log_size())
        under_pointer = QgsFeatureRequest(QgsRectangle(*WINDOW))
        yield features(opened, under_pointer.setFlags(QgsFeatureRequest.ExactIntersect))
        yield features(opened, QgsFeatureRequest(345))

    found = on_both(identify)
    assert [[key for key, *_ in some] for some in found] == [[1, 2, 31, 32], [345]]
    assert fragments_read(cluster.proxy.log(starts[-1])) == {1}


def edit(opened):
    assert opened.startEditing()
    added = QgsFeature(opened.fields())
    added["name"] = "it's 新"
    added.setGeometry(QgsGeometry.fromWkt(FAR_SQUARE))
    assert opened.addFeature(added)
    assert opened.translateFeature(1, 28, 22) == 0
    assert opened.changeAttributeValues(2, {1: "changed", 2: 99})
    assert opened.deleteFeatures([3, ROWS])


@pytest.mark.parametrize("in_transaction", [False, True], ids=["buffered", "transaction"])
def test_edit(proxy_pair, layer, project, on_both, in_transaction):
    """In a transaction group each edit goes to the server at once, under a savepoint."""
    project.setAutoTransaction(in_transaction)

    def roll_back_then_commit(opened):
        before = features(opened)
        edit(opened)
        assert len(features(opened, QgsFeatureRequest(QgsRectangle(25, 21, 50, 50)))) == 2
        assert opened.rollBack()
        assert features(opened) == before
        edit(opened)
        assert opened.addAttribute(QgsField("note", QVariant.String, "text", -1))
        assert opened.changeAttributeValue(2, 3, "noted")
        assert opened.commitChanges(), opened.commitErrors()
        yield features(opened)

    on_both(roll_back_then_commit)
    summary = "SELECT count(*), count(note), max(ST_YMin({column}::geometry)) FROM {table}"
    assert proxy_pair.check(layer.sql(summary)) == [(ROWS - 1, 1, 40)]
