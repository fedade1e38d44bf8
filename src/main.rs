fn main() -> std::process::ExitCode {
    relaymeter::cli::run()
}
