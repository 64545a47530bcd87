"""A Markdown extension. Browsers draw MathML themselves, so formulas need no script."""

import html
import re

import markdown
from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


class Formulas(markdown.postprocessors.Postprocessor):
    def run(self, text):
        def drawn(formula):
            display = "block" if formula[1] == "div" else "inline"
            return convert(html.unescape(formula[2]), display=display)

        return FORMULA.sub(drawn, text)


class MathML(markdown.Extension):
    def extendMarkdown(self, md):
        md.postprocessors.register(Formulas(md), "mathml", 0)
