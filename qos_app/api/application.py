"""The WSGI application: the routes behind their guards, the OpenAPI document and the dashboard."""

from collections.abc import Callable
from functools import cache
from http import HTTPStatus
from pathlib import Path
from urllib.parse import quote

from flask import Flask, Response, request, send_from_directory
from werkzeug.exceptions import HTTPException

from qos_app.api import guard, openapi
from qos_app.api.gateway import Gateway, Standing
from qos_app.api.operations import Needs, Operation
from qos_app.api.problems import ProblemError, http_problem
from qos_app.api.reading import MOST_BODY_BYTES, read_body, read_headers, read_query
from qos_app.api.routes import OPERATIONS, Routes, json_response

_DASHBOARD = Path(__file__).with_name("dashboard")
# Not left to the system's table: browsers refuse a module that has the wrong type.
_MEDIA_TYPES = {
    ".css": "text/css",
    ".html": "text/html",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_READERS = {"query": read_query, "headers": read_headers, "body": read_body}


def create_api(gateway: Gateway, token: str | None = None) -> Flask:
    api = Flask(__name__, static_folder=None)
    # A chunked body that is too long is cut short without a word, so allow one byte to tell by.
    api.config["MAX_CONTENT_LENGTH"] = MOST_BODY_BYTES + 1
    api.json.sort_keys = False  # type: ignore[attr-defined]
    api.url_map.merge_slashes = False
    api.register_error_handler(ProblemError, ProblemError.response)
    api.register_error_handler(HTTPException, http_problem)
    if token is None:
        api.before_request(guard.check_host)
    api.before_request(guard.check_origin)
    api.after_request(guard.add_safe_headers)

    @api.after_request
    def say_if_stale(response: Response) -> Response:
        if gateway.standing().is_stale:
            response.headers["X-Stale"] = "true"
        return response

    routes = Routes(gateway)
    for operation in OPERATIONS:
        rule = operation.path.replace("{", "<").replace("}", ">")
        view = _view(operation, gateway, routes, None if operation.is_public else token)
        api.add_url_rule(rule, operation.handler.__name__, view, methods=[operation.method])

    document = _document(needs_token=token is not None)
    api.add_url_rule("/openapi.json", "openapi", lambda: json_response(document))

    @api.get("/")
    @api.get("/dashboard/<name>")
    def dashboard(name: str = "index.html") -> Response:
        return send_from_directory(_DASHBOARD, name, mimetype=_MEDIA_TYPES.get(Path(name).suffix))

    return api


@cache
def _document(needs_token: bool) -> openapi.Json:
    return openapi.describe(OPERATIONS, needs_token)


def _view(
    operation: Operation, gateway: Gateway, routes: Routes, token: str | None
) -> Callable[..., Response]:
    models = operation.models

    def view(**in_path: str) -> Response:
        if token is not None:
            guard.check_token(token)
        if operation.takes_body:
            guard.check_content_type()
        if referral := _referral(operation.needs, gateway.standing()):
            return referral
        given = {name: _READERS[name](model) for name, model in models.items()}
        answer = operation.handler(routes, **in_path, **given)
        return answer if isinstance(answer, Response) else json_response(answer)

    return view


def _referral(needs: Needs, standing: Standing) -> Response | None:
    """What a standby says to a request that it cannot answer."""
    if standing.is_active or needs == "nothing" or (needs == "network" and standing.knows_network):
        return None
    if (active := standing.active_url) is None:
        why = ": this one is reading the store" if standing.is_taking_over else ""
        detail = standing.trouble or f"no controller is active yet{why}"
        return ProblemError(HTTPStatus.SERVICE_UNAVAILABLE, detail).response()
    detail = f"this controller is a standby; the active one is at {active}"
    response = ProblemError(HTTPStatus.TEMPORARY_REDIRECT, detail, active=active).response()
    query = f"?{request.query_string.decode('latin-1')}" if request.query_string else ""
    response.location = active.rstrip("/") + quote(request.path) + query
    return response
