"""Reports as Django's ORM, SQLAlchemy and Ibis write them. Each runs whole in the engine, and answers as under off."""

import django
import ibis
import pytest
import sqlalchemy as sa
from django.conf import settings
from django.contrib.postgres.aggregates import ArrayAgg, JSONBAgg, StringAgg
from django.contrib.postgres.fields import ArrayField
from django.db import connection, models
from django.db.models import Avg, Count, Exists, F, Max, OuterRef, Q, Subquery, Sum, Value, Window
from django.db.models import functions as fn
from django.db.models.fields.json import KT
from sqlalchemy.dialects import postgresql

from pg_test.database import temporary_database
from scripts.cluster import SUPERUSER

SHOP = """
CREATE TABLE account AS SELECT id, (ARRAY['Ann', 'bob', 'Émile'])[1 + id % 3] || ' ' || id AS name, nullif(id / 3, 0) AS referrer_id
    FROM generate_series(1, 300) id;
CREATE TABLE event AS SELECT id, 1 + id * 7 % 290 AS account_id, timestamptz '2024-03-01' + id * interval '17 min' AS seen,
    (ARRAY['view', 'cart', 'order'])[1 + id % 3] AS kind, (nullif(id % 700, 5) / 4.0)::numeric(8,2) AS amount,
    jsonb_build_object('ms', id % 900, 'geo', jsonb_build_object('country', (ARRAY['de', 'us', NULL])[1 + id % 7 % 3]), 'ref', md5(id::text)) AS props,
    (ARRAY['sale', 'new', 'gift'])[1 + id % 2 : id % 4] AS tags
    FROM generate_series(1, 9000) id;
ANALYZE
"""


@pytest.fixture(scope="module")
def shop(cluster):
    with temporary_database(cluster) as database:
        session = database.session()
        session.run(SHOP)
        session.load("account", "event")
        yield database


def assert_offloaded(database, execute, fetch):
    execute("SET offload.mode = off")
    expected = fetch()
    execute("SET offload.mode = require")
    before = database.counters()
    assert expected and fetch() == expected
    after = database.counters()
    assert after.offloaded > before.offloaded and after.fell_back == before.fell_back


settings.configure(
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql"}}, TIME_ZONE="Europe/Berlin"
)
django.setup()


class Account(models.Model):
    name = models.TextField()

    class Meta:
        app_label = "shop"
        db_table = "account"


class Event(models.Model):
    account = models.ForeignKey(Account, models.CASCADE)
    seen = models.DateTimeField()
    kind = models.TextField()
    amount = models.DecimalField(max_digits=8, decimal_places=2, null=True)
    props = models.JSONField()
    tags = ArrayField(models.TextField())

    class Meta:
        app_label = "shop"
        db_table = "event"


EVENTS, OWN = Event.objects, Event.objects.filter(account=OuterRef("pk"))
DJANGO = [
    lambda: EVENTS.values(week=fn.TruncWeek("seen")).annotate(n=Count("account", distinct=True), paid=Sum("amount", filter=Q(kind="order"))).order_by("week"),
    lambda: EVENTS.filter(props__geo__country="de", props__ms__gt=100, props__has_key="ref").values(hour=fn.ExtractHour("seen")).annotate(Avg("amount")).order_by("hour"),
    lambda: EVENTS.values(country=KT("props__geo__country")).annotate(ms=Max(fn.Cast(KT("props__ms"), models.IntegerField()))).order_by("country"),
    lambda: EVENTS.filter(Q(tags__contains=["new"]) | Q(tags__len=0), account__name__icontains="ém").values("kind").annotate(Count("id")).order_by("kind"),
    lambda: Account.objects.filter(Exists(OWN.filter(amount__gt=170))).values("id", last=Subquery(OWN.order_by("-seen").values("kind")[:1])).order_by("id"),
    lambda: EVENTS.values("account__name").annotate(kinds=StringAgg("kind", ",", distinct=True, order_by="kind"), ids=ArrayAgg("id", order_by="id")).order_by("account__name"),
    lambda: EVENTS.values("account").annotate(all=JSONBAgg(fn.JSONObject(id="id", label=fn.Concat("kind", Value("/"), "account__name", output_field=models.TextField())), order_by="id")).order_by("account"),
    lambda: EVENTS.annotate(place=Window(fn.RowNumber(), partition_by="kind", order_by=[F("amount").desc(nulls_last=True), "id"])).filter(place__lte=3).values("id", "place").order_by("id"),
]  # fmt: skip


@pytest.mark.parametrize("report", DJANGO)
def test_django(shop, report):
    connection.settings_dict.update(HOST=str(shop.cluster.socket), NAME=shop.name, USER=SUPERUSER)
    with connection.cursor() as cursor:
        assert_offloaded(shop, cursor.execute, lambda: list(report()))
    connection.close()


account = sa.table("account", sa.column("id"), sa.column("name", sa.Text), sa.column("referrer_id"))
event = sa.table(
    "event", sa.column("id"), sa.column("account_id"), sa.column("seen", sa.DateTime(True)), sa.column("kind", sa.Text),
    sa.column("amount", sa.Numeric), sa.column("props", postgresql.JSONB), sa.column("tags", postgresql.ARRAY(sa.Text)),
)  # fmt: skip


def by_day():
    day = sa.func.generate_series(
        sa.func.min(event.c.seen), sa.func.max(event.c.seen), sa.text("'1 day'")
    )
    days = sa.select(day.label("day")).cte("days")
    within = (event.c.seen >= days.c.day) & (
        event.c.seen < days.c.day + sa.text("interval '1 day'")
    )
    return (
        sa.select(days.c.day, sa.func.count(event.c.id))
        .outerjoin(event, within)
        .group_by(days.c.day)
    )


def by_tag():
    tag = sa.func.unnest(event.c.tags).column_valued("tag")
    return (
        sa.select(tag, sa.func.sum(event.c.props["ms"].as_integer()))
        .select_from(event)
        .where(event.c.props.contains({"geo": {"country": "us"}}))
        .group_by(tag)
    )


def by_depth():
    tree = (
        sa.select(account.c.id, sa.literal(0).label("depth"))
        .where(account.c.referrer_id.is_(None))
        .cte(recursive=True)
    )
    tree = tree.union_all(
        sa.select(account.c.id, tree.c.depth + 1).join(tree, account.c.referrer_id == tree.c.id)
    )
    median = sa.func.percentile_cont(0.5).within_group(event.c.amount)
    return (
        sa.select(tree.c.depth, median)
        .join(event, event.c.account_id == tree.c.id)
        .group_by(tree.c.depth)
    )


def with_subtotals():
    month = sa.func.to_char(event.c.seen, sa.text("'YYYY-MM'"))
    return sa.select(
        month, event.c.kind, sa.func.count().filter(event.c.tags.overlap(["gift"]))
    ).group_by(sa.func.rollup(month, event.c.kind))


def latest():
    last = (
        sa.select(event.c.kind, event.c.seen)
        .where(event.c.account_id == account.c.id)
        .order_by(event.c.seen.desc())
        .limit(2)
        .lateral()
    )
    return (
        sa.select(account.c.name, last).outerjoin(last, sa.true()).where(account.c.name.ilike("a%"))
    )


@pytest.mark.parametrize("report", [by_day, by_tag, by_depth, with_subtotals, latest])
def test_sqlalchemy(shop, report):
    engine = sa.create_engine(
        "postgresql+psycopg://",
        creator=lambda: shop.cluster.connect(shop.name),
        poolclass=sa.NullPool,
    )
    with engine.connect() as client:
        assert_offloaded(
            shop, client.exec_driver_sql, lambda: sorted(client.execute(report()), key=repr)
        )


IBIS = [
    lambda e, a: e.group_by(month=e.seen.truncate("M")).agg(n=e.account_id.nunique(), paid=e.amount.sum(where=e.kind == "order")),
    lambda e, a: e.left_join(a, e.account_id == a.id).group_by(initial=a.name.upper().substr(0, 2)).agg(top=e.amount.max()),
    lambda e, a: e.select("id", total=e.amount.sum().over(group_by=e.kind, order_by=e.id, rows=(-3, 0)), before=e.id.lag().over(order_by=e.seen)),
    lambda e, a: e.select(tag=e.tags.unnest()).tag.value_counts(),
    lambda e, a: e.filter(e.kind.re_search("^(c|o)"), e.account_id.isin(a.filter(a.referrer_id > 9).id)).select(day=e.seen.strftime("%Y-%m-%d")).distinct(),
]  # fmt: skip


@pytest.mark.parametrize("report", IBIS)
def test_ibis(shop, report):
    with shop.cluster.connect(shop.name) as client:
        backend = ibis.postgres.from_connection(client)
        table = report(backend.table("event"), backend.table("account"))
        assert_offloaded(
            shop, client.execute, lambda: sorted(table.to_pyarrow().to_pylist(), key=repr)
        )
