"""Random queries over the table of data/applications.sql."""

import random
import re

# The forms of each kind of value. <kind> is any value of that kind, and <a|b> one of those.
COLUMNS = {
    "int": ["i", "i", "id % 7", "1", "0", "(-1)"],
    "big": ["big"],
    "float": ["f", "(id / 7.0)::float8", "2::float8"],
    "numeric": ["n", "(id % 500 / 40.0)::numeric(6,3)"],
    "text": ["s", "s", "s", "number", "'a'::text"],
    "jsonb": ["j", "j", "k"],
    "json": ["plain"],
    "ints": ["ints", "ints", "'{1,3}'::int[]", "'{}'::int[]"],
    "texts": ["tags", "tags", "'{a,NULL}'::text[]", "'{ab,a}'::text[]"],
    "timestamp": ["ts", "ts", "timestamp '2024-03-01 00:00:01'"],
    "instant": ["tz", "tz", "timestamptz '2024-03-31 01:30+00'"],
    "interval": ["span", "span", "interval '1 day'"],
    "inet": ["ip", "ip", "inet '10.0.0.0/8'", "cidr '2001:db8::/32'"],
    "bool": ["(id % 2 = 0)"],
}
KEY = "<'a'|'b'|'bb'|'n'|'k7'|'k33'|'k60'|''|'é'|'tags'|0|1|-1|33|40|s|i>"
PATH = "<'{}'|'{a}'|'{a,b}'|'{bb,b,0}'|'{0}'|'{-1,0}'|'{1,a}'|'{\" +1\"}'|'{k40,2}'|'{a,NULL}'>"
# « and » stand for < and >, and ¦ for |.
STEP = "<.a|.b|.bb|.n|.tags|.k7|[*]|[0]|[1]|[40]>"
TEST = f'@<|{STEP}> <==|!=|«|»=> <1|1.0|"a"|null|true|$.a|$.tags>'
FILTER = f" ? (<{TEST}|{TEST} <&&|¦¦> {TEST}|!({TEST})|exists(@{STEP})|({TEST}) is unknown>)"
JSON_PATH = f"'<|||strict >${STEP}<|{STEP}|{FILTER}|{STEP}{FILTER}{STEP}>'"
PATTERN = "<pattern>"
PATTERNS = [
    r"\d+",
    r"(\w+)@(\w+)\.com",
    r"^https?://([^/]+)/",
    r"[[:alpha:]]+",
    r"^a",
    r"b$",
    r"\s",
    r"(a|b)(.*)",
    r"[^\d,]+",
    r"([A-Z])[a-z]*",
    r"x(\d\d) y(\d{1,2})",
    r"a*",
    r"a|ab",
    r"(a?)(ab)?",
    r"\W",
    r"[\w.-]+",
    r"(?:www\.)?([^/]+)$",
    r"^(.)",
    r"an+?",
    r"[^A-B]",
    r"(?:a|b),",
    r"()a",
    r"[[:upper:]]",
]
FORMATS = [
    "YYYY-MM-DD",
    "YYYY-MM",
    "HH24:MI:SS.MS US",
    "FMDay, FMDD FMMonth YYYY",
    "Day|Dy|DY|month|MON",
    'IYYY-"W"IW-ID',
    "HH12 am FMHH PM",
    "DDD WW D Q YY",
    "yyyymmdd",
    "FMYYYY FMMM FMMS",
    "DDth",
    "SSSS",
    "YYYY年",
]
FORMS = {
    "int": [
        "cardinality(<ints>)",
        "array_length(<texts>, <int>)",
        "array_lower(<ints>, 1)",
        "array_upper(<ints>, <int>)",
        "array_ndims(<texts>)",
        "(<ints>)[<int>]",
        "ints[<int>][<int>]",
        "(<int> & <int>)",
        "(<int> # <int>)",
        "(~ <int>)",
        "(<int> << <int>)",
        "(<int> >> <int>)",
        "width_bucket(<float>, 0, <10|1|0.9>, <3|10>)",
        "width_bucket(<numeric>, <0|-1>, <10|9>, <3|7>)",
        "jsonb_array_length(<jsonb>)",
        "number::int",
        "(<jsonb>)::int",
        "(j <-»|-»»> '<n|a>')::int",
    ],
    "big": [
        "(big << <int>)",
        "(big >> <int>)",
        "(big & <int>)",
        "number::int8",
        "(j ->> 'n')::int8",
    ],
    "float": [
        "<ln|log|exp|sin|cos|tan|asin|acos|atan|radians|degrees>(<float>)",
        "power(<float>, <float>)",
        "atan2(<float>, <float>)",
        "number::float8",
        "(<jsonb>)::float8",
        "date_part('epoch', <<timestamp>|<instant>>)",
        "date_part('<year|month|day|hour|minute>', <interval>)",
    ],
    "numeric": [
        "amounts[<int>]",
        "number::numeric",
        "(<jsonb>)::numeric",
        "extract(<year|day|hour|minute> FROM <interval>)",
    ],
    "text": [
        f"(<jsonb> ->> {KEY})",
        f"(<jsonb> #>> {PATH})",
        f"(<json> ->> {KEY})",
        f"(<json> #>> {PATH})",
        "(<json>)::text",
        "(<jsonb>)::text",
        "jsonb_typeof(<jsonb>)",
        "(<texts>)[<int>]",
        "array_to_string(<<ints>|<texts>>, <text>)",
        "concat(<text>, ' ', <int>, <numeric>, uid)",
        "concat_ws(<text>, <text>, <jsonb>, NULL, <big>)",
        "format('%s: %s', <text>, <numeric>)",
        "md5(<text>)",
        "<l|r>pad(<text>, <int> % 99, <text>)",
        "repeat(<text>, <int> % 99)",
        "reverse(<text>)",
        "translate(<text>, 'aba,', 'xy')",
        "<l|r|b>trim(<text>, 'a, ')",
        "(<numeric>)::text",
        "uid::text::uuid::text",
        f"substring(<text> FROM {PATTERN})",
        "to_char(<<timestamp>|<instant>>, <format>)",
        rf"regexp_replace(<text>, {PATTERN}, '<|x|\1|[\2\&]|\\\q>'<|, 'g'|, 'gi'>)",
        "sizes[<int>]::text",
        "<lower|upper>(<text>)",
        "(string_to_array(<text>, '<,||a>'))[<int>]",
    ],
    "jsonb": [
        f"(<jsonb> -> {KEY})",
        f"(<jsonb> #> {PATH})",
        "(<jsonb>)[<'a'|0|-1|'bb'>]",
        "j['bb']['b'][0]",
        "(j -> 'bb' -> <'a'|'b'>)",
        "to_jsonb(<any>)",
        "jsonb_build_object('a', <any>, '<bb|a|>', <any>)",
        "jsonb_build_array(<any>, <jsonb>)",
        f"jsonb_path_query_<first|array>(<jsonb>, {JSON_PATH})",
    ],
    "json": [
        f"(<json> -> {KEY})",
        f"(<json> #> {PATH})",
        "to_json(<any>)",
        "json_build_object('a', <any>, 'b', <json>)",
        "json_build_array(<any>, <text>)",
    ],
    "ints": ["ARRAY[<int>, <int>]", "(<ints> ¦¦ <<int>|<ints>>)", "(<int> ¦¦ <ints>)"],
    "texts": ["string_to_array(<text>, '<,||a| b>')", f"regexp_match(<text>, {PATTERN})"],
    "timestamp": [
        "(<timestamp> <+|-> <interval>)",
        "date_bin(<span|'15 min'|'7 days'>, <timestamp>, <timestamp>)",
        "moments[<int>]",
        "make_date(2021 + id % 4, id % 12 + 1, id % 31 + 1)::timestamp",
        "moment::<date::|>timestamp",
    ],
    "instant": [
        "(<instant> <+|-> <interval>)",
        "to_timestamp(<float>)",
        "moment::timestamptz",
        "date_bin('1 hour', <instant>, <instant>)",
    ],
    "interval": [
        "age(<timestamp>, <timestamp>)",
        "age(<instant>, <instant>)",
        "(<interval> <+|-> <interval>)",
        "(<interval> * <<int>|<float>>)",
        "(<int> * <interval>)",
    ],
    "bool": [
        "(<jsonb> ? <text>)",
        "(<j|k|(j -» 'bb')|(j -» 'tags')> <? 'a'|? 'n'|?& '{a,b}'|?¦ '{k7,tags}'|IS NULL>)",
        '(j @» \'<{"n": 7.0}|{"a": 1, "tags": ["b"]}|{"a": null}|{"bb": {"a": true}}|{"0": "zero"}|{"a": {}}>\')',
        "((j -»» 'n')::<int|numeric|float8> <«|=|»=> <7|25>)",
        f"(<jsonb> @? {JSON_PATH})",
        f"(<jsonb> @@ '${STEP} <==|«> <1|\"a\">')",
        "(<jsonb> ?<&|¦> <texts>)",
        "(<jsonb> <@»|«@|=|«»> <jsonb>)",
        "(<jsonb> = '<1.0|\"a\"|null|[]>')",
        '(<jsonb> @» \'<1|"a"|[1]|[[]]|{}|[]|{"a": 1}|{"bb": {"b": []}}|[{"a": 1}, null]>\')',
        "(<jsonb> IN ('1', '{\"b\": [1, 2.0]}'))",
        "(<int> <= ANY|«» ALL> (<ints>))",
        "(<big> = ANY (ints))",
        "(<text> <= ANY|«» ALL> (<texts>))",
        "('large' = ANY (sizes))",
        "(<ints> <@»|«@|&&|=> <ints>)",
        "(<texts> <@»|«@|&&|=> <texts>)",
        "(amounts @» '{1}')",
        "(<inet> <««|««=|»»|»»=|&&|=> <inet>)",
        "(ir <&&|@»|«@> <ir|'[2,4)'::int4range|'empty'::int4range>)",
        "(ir @» <int>)",
        "(<timestamp> «@ tr)",
        "(tr <&&|@»|«@> '<(2024-03-10,)|[2024-03-10,2024-03-10]|(2024-03-09,2024-03-10)>'::tsrange)",
        f"(<text> <~|!~|~*|!~*> {PATTERN})",
        "(<text> <«|»=> <text>)",
        "(<jsonb>)::bool",
        "(<jsonb> ->> 'a')::bool",
    ],
}
SETS = [
    "unnest(<ints>)",
    "unnest(<texts>)",
    "unnest(amounts)",
    "generate_series(<int> % 9, <int> % 70)",
    "generate_series(<int> % 9, -3, -2)",
    "jsonb_array_elements<|_text>(CASE WHEN jsonb_typeof(j) = 'array' THEN j END)",
    "jsonb_array_elements(j -> 'tags')",
    "jsonb_object_keys(CASE WHEN jsonb_typeof(j) = 'object' THEN j END)",
    "jsonb_array_elements(<jsonb>)",
    f"jsonb_path_query(<jsonb>, {JSON_PATH})",
    "string_to_table(<text>, ',')",
    "regexp_split_to_table(<text>, '[ ,]')",
    "generate_subscripts(<ints>, 1)",
    "generate_series(timestamptz '2024-<01-31|03-29|10-25> 02:30', '2024-03-30'::timestamptz + id % 9 * interval '27 days', '<1 month|9 days|1 day 1 hour>')",
    "generate_series(timestamp '2024-03-09', timestamp '2024-03-09' + id % 5 * interval '1 day', '<1 day|7 hours>')",
]
# Values of these kinds print alike if they are equal.
KEYS = ["int", "text", "ints", "texts", "inet", "bool"]
STATEMENTS = [
    *["SELECT id, <any> FROM app WHERE <rows>"] * 8,
    "SELECT id FROM app WHERE (CASE WHEN <rows> THEN <bool> END)",
    "SELECT <key>, count(*) FROM app WHERE <rows> GROUP BY 1",
    "SELECT count(*), min(id) FROM app WHERE <rows> GROUP BY <<jsonb>|amounts|sizes>",
    "SELECT min(<text>), max(<text>), count(DISTINCT <jsonb>) FROM app WHERE <rows>",
    "SELECT array_agg(<<any>|uid|i::int2|f::float8|sizes[1]|ir> ORDER BY id) FROM app WHERE <rows> GROUP BY id % 3",
    "SELECT <json|jsonb>_agg(<any> ORDER BY id), <json|jsonb>_object_agg(<id % 9|coalesce(s, '')>, <any> ORDER BY id) FROM app WHERE <rows> GROUP BY id % 3",
    "SELECT id FROM app WHERE <rows> AND (<j|k> @» '{\"a\": <1|\"a\"|false|[1]>}' OR <j|k> -»» '<a|b|0>' = '<1|a|true|zero>')",
    "SELECT id, rank() OVER (ORDER BY <text>) FROM app WHERE <rows>",
    "SELECT id, <set> FROM app WHERE <rows>",
    "SELECT id, <set>, concat(<set>, '!') FROM app WHERE <rows>",
    "SELECT (<set>)::text, count(*) FROM app WHERE <rows> GROUP BY 1",
    "SELECT count(*) FROM (SELECT id, <set> FROM app WHERE <rows>) r",
    "SELECT id, r.* FROM (SELECT * FROM app WHERE <rows>) app <|LEFT> JOIN LATERAL <set> WITH ORDINALITY r ON true",
    "SELECT id, r.* FROM app, ROWS FROM (<set>, <set>) r (x, y) WHERE <rows>",
    "SELECT id, r.* FROM app, jsonb_each<|_text>(CASE WHEN jsonb_typeof(j) = 'object' THEN j END) r WHERE <rows>",
    "SELECT id, ARRAY(SELECT x FROM <set> x WHERE x IS NOT NULL), EXISTS (SELECT <set>) FROM app WHERE <rows>",
]
ROWS = [
    "id = <id>",
    "id BETWEEN <id> AND 3000 AND id % 200 = 0",
    "id % 11 = <0|3|7>",
    "id % 11 = <0|3|7>",
]


def _options(text):
    """Splits at each bar that is outside brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character == "<") - (character == ">")
        if character == "|" and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts


class ApplicationGenerator:
    """In a form, « » and ¦ stand for the operators' characters that would be taken for its own."""

    def __init__(self, seed):
        self.random = random.Random(seed)

    def query(self):
        return self._expand(self.random.choice(STATEMENTS), 0).translate(
            str.maketrans("«»¦", "<>|")
        )

    def _form(self, name, depth):
        choice = self.random.choice
        if name in COLUMNS:
            is_leaf = name not in FORMS or self.random.random() < 0.6 * depth
            return choice(COLUMNS[name] if is_leaf else FORMS[name]), depth + 1
        named = {
            "any": [f"<{kind}>" for kind, forms in FORMS.items() for _ in forms],
            "key": [f"<{kind}>" for kind in KEYS],
            "pattern": [f"'{it}'" for it in PATTERNS],
            "format": [f"'{it}'" for it in FORMATS],
            "id": [str(self.random.randint(1, 3000))],
            "set": SETS,
            "rows": ROWS,
        }
        return choice(named.get(name) or _options(name)), depth + (name == "set")

    def _expand(self, form, depth):
        form = re.sub(
            r" (->>?|#>>?|<<|>>) ", lambda it: it[0].replace("<", "«").replace(">", "»"), form
        )
        before, bracket, rest = form.partition("<")
        if not bracket:
            return form
        level = 1
        end = next(
            at for at, it in enumerate(rest) if (level := level + (it == "<") - (it == ">")) == 0
        )
        return (
            before
            + self._expand(*self._form(rest[:end], depth))
            + self._expand(rest[end + 1 :], depth)
        )
