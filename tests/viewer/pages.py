"""The page as a person uses it. Where a pixel lies on the screen is worked out here, not asked."""

import cv2
import numpy as np
from playwright.sync_api import expect

expect.set_options(timeout=30_000)


class Page:
    def __init__(self, browser, address, **options):
        self.tab = browser.new_page(viewport={"width": 1200, "height": 800}, **options)
        self.faults, server = [], address.split("?")[0]
        self.tab.on("pageerror", self.faults.append)
        self.tab.on("request", lambda own: own.url.startswith(server) or self.faults.append(own))
        self.tab.goto(address)
        self.tab.wait_for_selector("body[data-ready=all]")

    def press(self, *keys):
        for key in keys:
            self.tab.keyboard.press(key)

    def rests_at(self, frame):
        self.tab.wait_for_selector(f'body[data-exact="{frame}"]')
        self.painted()

    def go(self, frame):
        self.tab.get_by_label("Frame", exact=True).fill(str(frame))
        self.press("Enter")
        self.tab.wait_for_selector(f'body[data-frame="{frame}"]')

    def painted(self):
        self.tab.evaluate("new Promise((go) => requestAnimationFrame(() => setTimeout(go)))")

    def saved(self):
        expect(self.tab.locator("#saved")).to_have_text("Saved")

    def button(self, name):
        self.tab.get_by_role("button", name=name, exact=True).first.click()

    def row(self, track):
        return self.tab.locator(f'tr[data-track="{track}"]')

    def canvas(self, camera):
        return self.tab.locator(".camera canvas").nth(camera)

    def place(self, camera, pixel, size=(400, 320)):
        """In a view that shows its whole picture."""
        self.painted()
        box = self.canvas(camera).bounding_box()
        corner, room = np.array([box["x"], box["y"]]), np.array([box["width"], box["height"]])
        return corner + room / 2 + (np.add(pixel, 0.5) - np.divide(size, 2)) * min(room / size)

    def click(self, camera, pixel):
        self.tab.mouse.click(*self.place(camera, pixel))

    def drag(self, start, end):
        self.tab.mouse.move(*start)
        self.tab.mouse.down()
        self.tab.mouse.move(*end, steps=2)
        self.tab.mouse.up()

    def seen(self, element=None):
        """BGR, as on the screen."""
        self.painted()
        clip = element and element.bounding_box()
        return cv2.imdecode(np.frombuffer(self.tab.screenshot(clip=clip), np.uint8), 1)
