// What picture.rs sends, as far as the page reads it.

interface Overview {
  cell: string;
  server: string;
  taken: number;
  health: Health;
  problems: string[];
  servers: Server[];
  pools: Pool[];
  addresses: Address[];
  jobs: Job[];
  lags: { measured: number; worst: [fileset: string, server: string, updates: number][] };
  load: Record<"servers" | "filesets" | "clients", Load[]>;
  history: Chart;
  filesets: number;
  filesets_version: string;
}

type Level = "good" | "warning" | "bad";

interface Health {
  level: Level;
  line: string;
}

interface Server {
  name: string;
  state: "up" | "cut_off" | "down" | "leaving";
  role: "leader" | "voter" | "learner";
  host: string;
  site: string | null;
  filesets: number;
  clients: number | null;
  requests_per_second: number | null;
}

interface Pool {
  server: string;
  name: string;
  total_bytes: number | null;
  available_bytes: number | null;
}

interface Address {
  address: string;
  server: string;
  home: string;
  is_served: boolean;
  summary: string;
}

interface Job {
  id: number;
  command: string;
  by: string;
  started: number;
  state: "running" | "done" | "failed" | "cancelled";
  doing: string | null;
  error: string | null;
  traffic: { data_bytes: number } | null;
  total_bytes: number | null;
  held: boolean;
  reason: string | null;
}

interface Load {
  name: string;
  detail: string;
  requests_per_second: number;
  bytes_per_second: number;
}

interface Chart {
  step_seconds: number;
  series: { name: string; values: number[] }[];
}

interface Fileset {
  name: string;
  kind: "in_place" | "managed" | "replica" | "external" | "lost";
  paths: string[];
  locations: [server: string, state: LocationState][];
}

type LocationState = "serving" | "behind" | "waiting" | "failed" | "down" | "unknown";
