SELECT id, tz::timestamp, tz::date, extract(hour FROM tz), date_part('dow', tz), extract(second FROM tz), extract(timezone FROM tz) FROM clock;
SELECT id, date_trunc('minute', tz), date_trunc('hour', tz), date_trunc('day', tz), date_trunc('week', tz), date_trunc('quarter', tz) FROM clock;
SELECT id, wall::timestamptz, wall::date::timestamptz, wall < tz, tz >= wall::date FROM clock;
SELECT id, tz + interval '1 day', tz - interval '1 month 2 days 3 hours', tz + interval '24 hours', tz + interval '150 years' FROM clock;
SELECT id, tz AT TIME ZONE 'America/Sao_Paulo', wall AT TIME ZONE 'Europe/London', tz AT TIME ZONE 'EST', date_trunc('day', tz, 'Asia/Tehran') FROM clock;
SELECT count(*) FILTER (WHERE tz >= date '2011-10-30'), count(*) FILTER (WHERE timestamp '2011-03-27 01:30' < tz) FROM clock;
