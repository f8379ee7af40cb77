//! An operation is one thing that a caller can ask for, with JSON in and out. REST routes, MCP
//! tools, the management API and the dashboard's forms all run operations.

use futures_util::future::BoxFuture;
use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::schema::{self, Object};
use crate::access::Flags;

/// What an operation runs in: who is calling, and the parts that it may use.
pub trait OperationContext: Sync + 'static {
    type Error: From<anyhow::Error> + Send;

    /// Returns the error for arguments that do not fit the operation's fields.
    fn invalid_arguments(why: String) -> Self::Error;
}

/// The fields of an implementation are its arguments, and their comments are what callers read.
pub trait Operation<Context: OperationContext>:
    DeserializeOwned + JsonSchema + Send + 'static
{
    type Output: Serialize + JsonSchema + Send + 'static;

    /// What a caller's permit must allow, for an operation inside a wiki. An operation on the platform
    /// has no permit, and judges its caller itself.
    const NEEDS: Flags = Flags::READ;

    fn run(
        self,
        context: &Context,
    ) -> impl Future<Output = Result<Self::Output, Context::Error>> + Send;
}

/// An operation without its types, so that a table can list it.
pub struct Callable<Context: OperationContext> {
    pub needs: Flags,
    pub input: fn() -> Object,
    pub output: fn() -> Object,
    pub call: fn(&Context, Object) -> PendingOutput<'_, Context::Error>,
}

type PendingOutput<'a, Error> = BoxFuture<'a, Result<Value, Error>>;

impl<Context: OperationContext> Callable<Context> {
    pub const fn of<O: Operation<Context>>() -> Self {
        Self {
            needs: O::NEEDS,
            input: schema::of_input::<O>,
            output: schema::of_output::<O::Output>,
            call: |context, arguments| Box::pin(call::<Context, O>(context, arguments)),
        }
    }
}

async fn call<Context: OperationContext, O: Operation<Context>>(
    context: &Context,
    arguments: Object,
) -> Result<Value, Context::Error> {
    let operation: O = schema::read(arguments).map_err(Context::invalid_arguments)?;
    let output = operation.run(context).await?;
    Ok(serde_json::to_value(output).map_err(anyhow::Error::from)?)
}
