//! The JSON API. Handlers only translate; the rules are in the operations that they call.

mod activity;
mod approvals;
mod credentials;
mod delegations;
mod issuing;
mod query;
mod routing;
mod scopes;
mod sidecar;
mod sso;
mod token_endpoint;
mod tokens;
mod tools;

use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use http::StatusCode;
use utoipa::PartialSchema;
use utoipa::openapi::path::{Operation, Parameter, ParameterBuilder, ParameterIn};
use utoipa::openapi::security::{HttpAuthScheme, HttpBuilder, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Content, Info, OpenApi, Ref, RefOr, Required, ResponseBuilder};
use utoipa_axum::router::OpenApiRouter;

use super::extract::Json;
use crate::control::auth::principal::Principal;
use crate::control::state::Control;
use crate::refusal::{Code, Result};

type Routes = OpenApiRouter<Arc<Control>>;

type JsonReply<T> = Result<Json<T>>;

type Created<T> = Result<(StatusCode, Json<T>)>;

pub fn router() -> Router<Arc<Control>> {
    Router::from(routes())
        .route("/openapi.json", get(async |_: Principal| Json(document())))
        .fallback(async || {
            Code::NotFound.because("There is no such route. /openapi.json lists them.")
        })
        .method_not_allowed_fallback(async || {
            Code::MethodNotAllowed.because("This route does not take that method.")
        })
}

fn routes() -> Routes {
    let topics = [
        scopes::routes,
        routing::routes,
        credentials::routes,
        tools::routes,
        approvals::routes,
        activity::routes,
        tokens::routes,
        sso::routes,
        delegations::routes,
        issuing::routes,
        sidecar::routes,
    ];
    topics
        .into_iter()
        .fold(Routes::new(), |all, topic| all.merge(topic()))
}

/// Builds the OpenAPI document, adding what all routes share: bearer authentication and errors.
fn document() -> OpenApi {
    let mut document = routes().into_openapi();
    document.info = Info::new("credlane", env!("CARGO_PKG_VERSION"));
    document.security = Some(vec![SecurityRequirement::new("token", [""; 0])]);
    let components = document.components.get_or_insert_default();
    components.add_security_scheme(
        "token",
        SecurityScheme::Http(HttpBuilder::new().scheme(HttpAuthScheme::Bearer).build()),
    );
    components
        .schemas
        .insert("Problem".to_owned(), Problem::schema());

    let refusal = Content::new(Some(Ref::from_schema_name("Problem")));
    let refusal = ResponseBuilder::new()
        .description("Why not")
        .content("application/problem+json", refusal)
        .build();
    for (template, path) in &mut document.paths.paths {
        let operations = [
            &mut path.get,
            &mut path.post,
            &mut path.put,
            &mut path.patch,
            &mut path.delete,
        ];
        for operation in operations.into_iter().flatten() {
            declare_path_parameters(operation, template);
            let responses = &mut operation.responses.responses;
            for (status, response) in responses.iter_mut() {
                if let (Ok(status), RefOr::T(response)) = (status.parse::<StatusCode>(), response) {
                    // OpenAPI requires one.
                    response.description = status.canonical_reason().unwrap_or_default().to_owned();
                }
            }
            responses.insert("default".to_owned(), refusal.clone().into());
        }
    }
    document
}

/// Each is an id. utoipa declares one only where it can see the type of a handler's `Path`.
fn declare_path_parameters(operation: &mut Operation, template: &str) {
    let names = template
        .split('/')
        .filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
    let declared = names.map(|name| {
        ParameterBuilder::new()
            .name(name)
            .parameter_in(ParameterIn::Path)
            .required(Required::True)
            .schema(Some(String::schema()))
            .build()
    });
    let others = operation.parameters.take().into_iter().flatten();
    let others = others.filter(|parameter| {
        !matches!(
            parameter,
            RefOr::T(Parameter {
                parameter_in: ParameterIn::Path,
                ..
            })
        )
    });
    operation.parameters = Some(declared.map(RefOr::T).chain(others).collect::<Vec<_>>())
        .filter(|all| !all.is_empty());
}

// Mirrors `Refusal::problem_details`, for the OpenAPI document.
#[derive(utoipa::ToSchema)]
#[expect(dead_code, reason = "only its schema is used")]
struct Problem {
    status: u16,
    code: String,
    /// The cause and the fix.
    detail: String,
    /// The field at fault, where there is one.
    field: Option<String>,
    approval_url: Option<String>,
}

fn created<T>(made: Result<T>) -> Created<T> {
    made.map(|made| (StatusCode::CREATED, Json(made)))
}

fn no_content(done: Result<()>) -> Result<StatusCode> {
    done.map(|()| StatusCode::NO_CONTENT)
}
