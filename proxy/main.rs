fn main() -> std::process::ExitCode {
    ottergate::run()
}
