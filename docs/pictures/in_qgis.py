"""Runs in QGIS's window: installs the plug-in from its ZIP, runs Segment's dialog and takes a picture."""

import os
import traceback

import processing
import pyplugin_installer
from qgis.PyQt.QtCore import QEventLoop, QTimer
from qgis.PyQt.QtGui import QPainter
from qgis.PyQt.QtWidgets import QDockWidget, QSplitter, QTabWidget
from qgis.utils import iface


def wait(seconds):
    """Let QGIS's window work for some seconds."""
    loop = QEventLoop()
    QTimer.singleShot(int(1000 * seconds), loop.quit)
    loop.exec()


def main():
    """Run the dialog, and take the picture."""
    window = iface.mainWindow()
    window.resize(1100, 760)
    pyplugin_installer.instance().installFromZipFile(os.path.abspath("gpuseg.zip"))
    iface.addRasterLayer(os.path.abspath("synthetic.tif"), "synthetic")
    dialog = processing.createAlgorithmDialog("gpuseg:segment")
    dialog.show()
    dialog.runButton().click()
    while not dialog.results():
        wait(0.5)
    for dock in window.findChildren(QDockWidget):
        dock.hide()
    iface.messageBar().clearWidgets()
    dialog.findChild(QTabWidget).setCurrentIndex(0)
    dialog.findChild(QSplitter).setSizes([1, 0])
    dialog.resize(480, 600)
    wait(1)
    extent = iface.mapCanvas().fullExtent()
    extent.setXMaximum(extent.xMaximum() + 0.88 * extent.width())
    iface.mapCanvas().setExtent(extent)
    iface.mapCanvas().refresh()
    wait(2)
    picture, front = window.grab(), dialog.grab()
    painter, corner = QPainter(picture), (picture.width() - front.width() - 10, 115)
    painter.drawPixmap(*corner, front)
    painter.drawRect(*corner, front.width(), front.height())
    painter.end()
    picture.save("qgis.png")


def guarded():
    """Run `main`, and end QGIS with its status."""
    try:
        main()
    except Exception:
        traceback.print_exc(file=os.fdopen(2, "w", 1))
        os._exit(1)
    os._exit(0)  # the window would ask whether to save the project


QTimer.singleShot(1000, guarded)
