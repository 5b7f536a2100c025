"""What a page says, by a parser that has nothing to do with the templates."""

from html.parser import HTMLParser


class Html(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self._texts = [], []
        self.feed(source)
        self.text = " ".join("".join(self._texts).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append({"tag": tag, **dict(attrs)})
        if tag in ("td", "th", "dd", "li"):
            self._texts.append(" ")

    def handle_data(self, data):
        if self.lasttag == "textarea":
            self.tags[-1].setdefault("value", data.removeprefix("\n"))
        if self.lasttag != "style":
            self._texts.append(data)

    def find(self, tag, **attributes):
        return [each for each in self.tags if {"tag": tag, **attributes}.items() <= each.items()]

    def fields(self, form):
        """What a browser would send for the form with that id, which must be the page's last."""
        sent, tags = {}, self.tags[self.tags.index(self.find("form", id=form)[0]) :]
        for tag in tags:
            if tag["tag"] == "select":
                select, sent[tag["name"]] = tag["name"], []
            elif tag["tag"] == "option" and select and ("selected" in tag or not sent[select]):
                sent[select] = [tag["value"]]
            elif tag["tag"] in ("input", "textarea"):
                select = None
                if "checked" in tag or tag.get("type") not in ("checkbox", "radio", "file"):
                    sent.setdefault(tag["name"], []).append(tag.get("value", ""))
        return sent


def read(response, status=200):
    assert response.status_code == status, response.text
    assert response.headers["content-type"].startswith("text/html")
    return Html(response.text)
