"""How each server and CDN writes its log, as one table. Each row names the page that defines the format.

To add a vendor, add a row. The roles that a field can have are:

- `time` and `date`: when the request came.
- `content`, `host` and `query`: what was asked for.
- `client` and `forwarded`: who asked. A forwarded address is preferred to that of the connection.
- `method` and `status`.
- `size`: the length that the reply stated. `body` and `sent` are what moved, without and with the headers.
- `range` and `range_end`: which part a 206 carried.
- `edge`: whether a client asked, or another server of the same CDN. `shield` says the opposite.
- `cell`: the base station.
"""

from typing import NamedTuple


class Vendor(NamedTuple):
    """A format with named fields lists them by role, the best first.

    A format whose fields have only places gives a regular expression for its `line`. The names of the groups
    are those of other rows.
    """

    name: str
    source: str
    fields: dict[str, str] = {}  # noqa: RUF012 - it is never changed
    line: str = ""


_ISO_TIME = r"(?P<time>\d{4}-\d\d-\d\dT\S+?)"
_BUNNY = (
    r"[A-Z-]+\|(?P<status>\d{3})\|(?P<time>\d{13})\|(?P<bytes>\d+)\|\d+\|(?P<client>[^|]*)\|[^|]*\|"
    r"(?P<url>[^|]*)"
)

# Where two fields of a log could have the same role, the one from the earlier row wins.
VENDORS = (
    Vendor(
        "plain names",
        "No vendor's: these are common in exports and in public traces",
        {
            "time": "timestamp ts time datetime",
            "date": "date day",
            "content": "content content_id object_id obj_id object obj request_uri request_url url request "
            "uri cs-uri cs-uri-stem path",
            "client": "client client_id client_ip client_addr",
            "method": "method",
            "status": "status status_code http_status",
            "size": "object_size obj_size file_size size content_size content_length",
            "range": "content_range",
            "cell": "cell cell_id cell_name sbs sbs_id base_station",
        },
    ),
    Vendor(
        "w3c and cloudfront",
        "https://docs.aws.amazon.com/AmazonCloudFront/latest/DeveloperGuide/standard-logs-reference.html",
        {
            "time": "time",
            "date": "date",
            "content": "cs-uri-stem",
            "host": "x-host-header",
            "query": "cs-uri-query",
            "client": "c-ip",
            "forwarded": "x-forwarded-for cs(X-Forwarded-For)",
            "method": "cs-method",
            "status": "sc-status",
            "size": "sc-content-len",
            "sent": "sc-bytes",
            "range": "sc-range-start",
            "range_end": "sc-range-end",
        },
    ),
    Vendor(
        "nginx",
        "https://nginx.org/en/docs/http/ngx_http_log_module.html",
        {
            "time": "time_iso8601 time_local msec",
            "content": "request_uri request uri document_uri",
            "host": "http_host",
            "query": "query_string args",
            "client": "remote_addr",
            "forwarded": "http_x_forwarded_for http_x_real_ip",
            "method": "request_method",
            "status": "status",
            "size": "sent_http_content_length",
            "body": "body_bytes_sent",
            "sent": "bytes_sent",
            "range": "sent_http_content_range http_range",
        },
    ),
    Vendor(
        "caddy",
        "https://caddyserver.com/docs/logging",
        {
            "time": "ts",
            "content": "request.uri",
            "host": "request.host",
            "client": "request.client_ip request.remote_ip",
            "method": "request.method",
            "status": "status",
            "size": "size",
        },
    ),
    Vendor(
        "traefik",
        "https://github.com/traefik/traefik/blob/master/pkg/middlewares/accesslog/logdata.go",
        {
            "time": "StartUTC StartLocal",
            "content": "RequestPath",
            "host": "RequestHost",
            "client": "ClientAddr ClientHost",
            "method": "RequestMethod",
            "status": "DownstreamStatus",
            "body": "DownstreamContentSize",
            "range": "downstream_Content-Range",
        },
    ),
    Vendor(
        "cloudflare",
        "https://developers.cloudflare.com/logs/logpush/logpush-job/datasets/zone/http_requests/",
        {
            "time": "EdgeStartTimestamp EdgeEndTimestamp",
            "content": "ClientRequestURI ClientRequestPath",
            "host": "ClientRequestHost",
            "client": "ClientIP",
            "method": "ClientRequestMethod",
            "status": "EdgeResponseStatus",
            "body": "EdgeResponseBodyBytes",
            "sent": "EdgeResponseBytes",
            "edge": "ClientRequestSource",
        },
    ),
    Vendor(
        "akamai",
        "https://techdocs.akamai.com/datastream2/v3/reference/data-set-parameters-api",
        {
            "time": "reqTimeSec",
            "content": "reqPath",
            "host": "reqHost",
            "query": "queryStr",
            "client": "cliIP",
            "forwarded": "xForwardedFor",
            "method": "reqMethod",
            "status": "statusCode",
            "size": "objSize rspContentLen",
            "sent": "bytes totalBytes",
        },
    ),
    Vendor(
        "fastly",
        "https://www.fastly.com/documentation/guides/integrations/streaming-logs/custom-log-formats/",
        {
            "time": "timestamp time_start",
            "content": "url",
            "client": "client_ip",
            "method": "request_method",
            "status": "response_status",
            "body": "response_body_size resp_body_size",
            "edge": "fastly_is_edge",
        },
    ),
    Vendor(
        "google cloud",
        "https://cloud.google.com/nodejs/docs/reference/logging/latest/logging/httprequest",
        {
            "content": "httpRequest.requestUrl",
            "client": "httpRequest.remoteIp",
            "method": "httpRequest.requestMethod",
            "status": "httpRequest.status",
            "sent": "httpRequest.responseSize",
        },
    ),
    Vendor(
        "azure front door",
        "https://learn.microsoft.com/azure/frontdoor/front-door-diagnostics",
        {
            "time": "time",
            "content": "requestUri",
            "client": "clientIp",
            "method": "httpMethod",
            "status": "httpStatusCode",
            "sent": "responseBytes",
            "edge": "isReceivedFromClient",
        },
    ),
    Vendor(
        "tencent",
        "https://www.tencentcloud.com/document/product/228/35380",
        {
            "time": "time",
            "content": "url",
            "query": "param",
            "client": "client_ip",
            "status": "http_code",
            "size": "file_size",
            "sent": "rsp_size",
            "range": "request_range",
        },
    ),
    Vendor(
        "alibaba",
        "https://help.aliyun.com/en/sls/log-field-details",
        {
            "time": "unixtime",
            "content": "uri",
            "query": "uri_param",
            "client": "client_ip",
            "status": "return_code",
            "sent": "response_size",
        },
    ),
    Vendor(
        "huawei",
        "https://support.huaweicloud.com/intl/en-us/usermanual-lts/lts_04_0536.html",
        {
            "time": "request_time",
            "content": "uri",
            "query": "uri_param",
            "client": "client_ip",
            "forwarded": "xforwordfor",
            "status": "http_code",
            "sent": "response_size",
            "range": "response_range request_range",
        },
    ),
    Vendor(
        "squid",
        "https://www.squid-cache.org/Doc/config/logformat/",
        line=r"\s*(?P<time>\d+(?:\.\d+)?)\s+-?\d+\s+(?P<client>\S+(?:, \S+)*)\s+(?P<outcome>[A-Z_]+)/"
        r"(?P<status>\d{3})\s+(?P<bytes>\d+|-)\s+(?P<http_method>\S+)\s+(?P<url>\S+)",
    ),
    Vendor(
        "aws-load-balancer",
        "https://docs.aws.amazon.com/elasticloadbalancing/latest/application/load-balancer-access-logs.html",
        line=rf"(?:[a-z2]+ )?{_ISO_TIME} \S+ (?P<client>\S+) \S+(?: -?[\d.]+){{3}} "
        r'(?P<status>\d+|-) \S+ \d+ (?P<bytes>\d+) "(?P<request>[^"]*)"',
    ),
    Vendor(
        "aws-s3",
        "https://docs.aws.amazon.com/AmazonS3/latest/userguide/LogFormat.html",
        line=r"\S+ (?P<vhost>\S+) \[(?P<time>[^\]]+)\] (?P<client>\S+) \S+ \S+ [A-Z0-9_]++\.\S+ \S+ "
        r'"?(?P<request>(?<=")[^"]*|-)"? (?P<status>\d{3}|-) \S+ (?P<bytes>\d+|-) (?P<object_size>\d+|-)',
    ),
    Vendor(
        "haproxy",
        "https://github.com/haproxy/haproxy/blob/master/doc/configuration.txt",
        line=r"(?P<client>\S+):\d+ \[(?P<time>[^\]]+)\] \S+ \S+ (?:-?\d+/){4}\+?\d+ (?P<status>-?\d+) "
        r'\+?(?P<bytes>\d+) [^"]*"(?P<request>[^"]*)',
    ),
    Vendor(
        "envoy",
        "https://www.envoyproxy.io/docs/envoy/latest/configuration/observability/access_log/usage",
        line=rf'\[{_ISO_TIME}\] "(?P<request>[^"]*)" (?P<status>\d+) \S+ (?:\S+ \S+ "[^"]*" )?\d+ '
        r'(?P<bytes>\d+) \S+ \S+ "(?P<client>[^"]*)" "[^"]*" "[^"]*" "(?P<authority>[^"]*)"',
    ),
    Vendor(
        "bunny-extended",
        "https://docs.bunny.net/cdn/logging",
        line=_BUNNY + r"\|.*?\|\w++\|[A-Z-]{0,2}\|(?P<body_bytes>\d++)\|(?P<range>[^|]*)",
    ),
    Vendor("bunny", "https://docs.bunny.net/cdn/logging", line=_BUNNY),
    Vendor(  # Its cache tells contents apart by service and not by host, so the service stands for the host.
        "lancache",
        "https://github.com/lancachenet/monolithic",
        line=r"\[(?P<vhost>[^\]]*)\] (?P<client>\S+) / (?P<xff>[^\s,]++(?:, ?[^\s,]++)*+) - [^\[]*"
        r'\[(?P<time>[^\]]+)\] "(?P<request>[^"]*)" (?P<status>\d{3}) (?P<bytes>\d+)'
        r'(?:(?: "[^"]*"){4} "(?P<range>[^"]*)")?',
    ),
    Vendor(
        "other names",
        "No vendor's: these are common in log shippers' output and in formats that people write themselves",
        {
            "time": "epoch clock_time real_time event_time requested_at created_at req_time start_time "
            "time_generated relative_unix date t",
            "content": "req_url url.original url.full url.path uri_path http.url http.target http_request "
            "request_line hashed_host_path_query hashed_path_query key item_id item video_id video movie_id "
            "movie file_id file_name file resource asset page id",
            "host": "cs(Host) authority vhost virtual_host url.domain host server_name domain",
            "query": "url.query uri_query request_query query query_params params qs",
            "client": "remote_ip remote_host client_address client_ip_address remote_address "
            "downstream_remote_address source.ip source.address src_ip remote user_id user ue_id ue "
            "ip_address ip",
            "forwarded": "forwarded_for xff x_real_ip http_cf_connecting_ip cf_connecting_ip "
            "http_true_client_ip true_client_ip",
            "method": "http.request.method verb",
            "status": "response_code http.response.status_code elb_status_code response code",
            "size": "length",
            "body": "response_body_bytes http.response.body.bytes body_bytes body_size",
            "sent": "sent_bytes bytes_out resp_bytes resp_size bytes_read",
            "range": "range_start cs(Range) range",
            "range_end": "range_end",
            "edge": "is_edge",
            "shield": "is_shield",
        },
    ),
)
