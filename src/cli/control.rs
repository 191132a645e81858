//! `credlane control`.

use std::process::ExitCode;
use std::sync::Arc;

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::block_on;
use super::signals::{Stop, raise_file_limit};
use crate::app::{
    ControlBuilder, ControlSettings, FileInputs, PolicyFiles, Purpose, Running, RunningEntry,
    Settings, State, Status,
};
use crate::control::Control;
use crate::{log, net};

pub fn run(settings: &Settings, control_settings: ControlSettings) -> anyhow::Result<ExitCode> {
    log::start_queue()?;
    let inputs = FileInputs::new(settings);
    let (config, _) = inputs.load()?;
    inputs.environment.conceal(&config)?;
    raise_file_limit();
    let state = State::create(settings)?;
    PolicyFiles::of(&inputs, &config).warn_if_suspect(&state);
    let builder = ControlBuilder {
        settings,
        state: &state,
        environment: &inputs.environment,
    };

    block_on(async {
        let mut stop = Stop::listen()?;
        let mut hang_up = signal(SignalKind::hangup())?;
        let status_listener = net::bind(settings.status_listen, "--status-listen")?;
        let status = status_listener.local_addr()?;
        let serving = builder
            .serve(
                builder.bind(&control_settings)?,
                control_settings,
                Purpose::Replica,
            )
            .await?;
        let running = Running {
            listeners: vec![serving.address, status],
            api: Some(serving.url),
            ..Running::default()
        };
        let _entry = RunningEntry::new(&state, &running)?;
        builder.set_egress(&serving.control, &config)?;

        let watch = serving.control.store.watch.clone();
        let control = serving.control.clone();
        let draining = CancellationToken::new();
        let status_server = Status {
            is_ready: Arc::new(move || Box::pin(std::future::ready(watch.is_ready()))),
            metrics: Arc::new(move || control.metrics()),
        };
        status_server.serve(status_listener, draining.clone());
        tracing::info!(control = %serving.address, %status, "ready");

        loop {
            tokio::select! {
                _ = hang_up.recv() => match reload(&inputs, &builder, &serving.control) {
                    Ok(()) => tracing::info!("reloaded"),
                    Err(error) => tracing::error!("keeping the last good settings: {error:#}"),
                },
                () = stop.received() => break,
            }
        }
        draining.cancel();
        tokio::select! {
            () = serving.control.stop() => {}
            () = stop.received() => {}
        }
        Ok(ExitCode::SUCCESS)
    })
}

fn reload(
    inputs: &FileInputs,
    builder: &ControlBuilder<'_>,
    control: &Control,
) -> anyhow::Result<()> {
    let (config, _) = inputs.load()?;
    builder.set_egress(control, &config)
}
