"""As much of deploy/kubernetes as can be checked without a container engine."""

import copy
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib.metadata import files
from subprocess import PIPE

import jsonschema
import pytest
import s3fs
import yaml
from moto.server import ThreadedMotoServer

import dask_rare as dr
from dask_rare.cli.targets import resolve
from tests.deploy.machines import DEPLOY, LOOPBACK, ROOT, free_port, wait_until

JOB = yaml.safe_load((DEPLOY / "kubernetes" / "daskjob.yaml").read_text())
CLUSTER = JOB["spec"]["cluster"]["spec"]
PODS = {"driver": JOB["spec"]["job"]["spec"]} | {role: CLUSTER[role]["spec"] for role in CLUSTER}
ROLES = {role: pod["containers"][0] for role, pod in PODS.items()}

#: The API server checks these itself, so a CRD leaves them out.
TEXT = {"type": "string"}
METADATA = {"type": "object", "required": ["name"], "properties": {"name": TEXT, "namespace": TEXT}}


def closed(schema):
    """``schema`` refusing the unknown fields that Kubernetes would drop."""
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {name: closed(x) for name, x in schema["properties"].items()}
        schema.setdefault("additionalProperties", False)
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            schema[key] = closed(schema[key])
    return schema


@pytest.fixture(scope="module")
def validator():
    (path,) = (path for path in files("dask-kubernetes") if path.match("crds/daskjob.yaml"))
    crd = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = (version for version in crd["versions"] if version["storage"])
    schema = version["schema"]["openAPIV3Schema"]
    schema["required"] = ["apiVersion", "kind", "metadata", "spec"]
    schema["properties"] |= {
        "apiVersion": {"enum": [f"{crd['group']}/{version['name']}"]},
        "kind": {"enum": [crd["names"]["kind"]]},
        "metadata": METADATA,
    }
    return jsonschema.Draft4Validator(closed(schema))


def test_the_job_fits_the_crd(validator):
    validator.validate(JOB)


def mappings(node):
    if isinstance(node, dict | list):
        yield from [node] * isinstance(node, dict)
        for child in node.values() if isinstance(node, dict) else node:
            yield from mappings(child)


def test_an_unknown_field_is_refused_at_every_depth(validator):
    job, tried = copy.deepcopy(JOB), 0
    for mapping in mappings(job):
        if "memory" in mapping or "dask.org/component" in mapping:  # any name may stand in these
            continue
        mapping["misspelt"] = "value"
        assert not validator.is_valid(job), mapping
        del mapping["misspelt"]
        tried += 1
    assert tried > 30


@pytest.mark.parametrize(
    ("right", "wrong"),
    [('"replicas": 8', '"replicas": "8"'), ("org/v1", "org/v2"), ('"name": "driver", ', "")],
)
def test_a_wrong_or_missing_value_is_refused(validator, right, wrong):
    assert not validator.is_valid(json.loads(json.dumps(JOB).replace(right, wrong)))


def test_the_service_leads_to_the_scheduler_and_no_further():
    service = CLUSTER["scheduler"]["service"]
    ports = {port["name"]: port["containerPort"] for port in ROLES["scheduler"]["ports"]}
    assert {port["targetPort"]: port["port"] for port in service["ports"]} == ports
    assert service["selector"]["dask.org/cluster-name"] == JOB["metadata"]["name"]
    assert service["type"] == "ClusterIP"


@pytest.mark.slow
def test_the_operator_sets_what_the_job_relies_on():
    from dask_kubernetes.operator.controller import controller as operator

    name, bare = JOB["metadata"]["name"], {"annotations": {}, "labels": {}}
    operator.validate_cluster_name(name)
    driver = operator.build_job_pod_spec(name, name, "space", PODS["driver"], **bare)
    worker = operator.build_worker_deployment_spec(name, "space", name, "0", PODS["worker"], **bare)
    for pod in (driver["spec"], worker["spec"]["template"]["spec"]):
        (container,) = pod["containers"]
        variables = {variable["name"]: variable["value"] for variable in container["env"]}
        assert set(re.findall(r"\$\((\w+)\)", " ".join(container["args"]))) <= set(variables)
        assert variables["DASK_SCHEDULER_ADDRESS"].endswith(":8786")
    scheduler = operator.build_scheduler_deployment_spec(name, PODS["scheduler"], **bare)
    labels = scheduler["spec"]["template"]["metadata"]["labels"]
    assert CLUSTER["scheduler"]["service"]["selector"].items() <= labels.items()


@pytest.fixture
def secret():
    """What the job's secret holds, for a mock of S3 with the job's bucket."""
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    yield {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "eu-west-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    server.stop()


@pytest.mark.slow
def test_the_commands_of_the_job_resume_from_s3(machines, secret, monkeypatch):
    """The driver starts before its scheduler, is killed, and is started again."""
    port, driver = free_port(), {"cwd": DEPLOY, "stdout": PIPE, "stderr": PIPE}
    operator = {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}", "DASK_WORKER_NAME": "one"}

    def start(role, *more, **options):
        container = ROLES[role]
        variables = {"PATH": os.environ["PATH"], "HOME": str(machines.folder)}
        # These choose BLAS's kernels, and so the last bits that are compared below.
        variables |= {name: x for name, x in os.environ.items() if name.startswith("OPENBLAS_")}
        variables |= {variable["name"]: variable["value"] for variable in container.get("env", [])}
        variables |= secret if "envFrom" in container else {}
        variables |= operator if role != "scheduler" else {}
        words = [re.sub(r"\$\((\w+)\)", lambda x: variables[x[1]], x) for x in container["args"]]
        return machines.start([*words, *more], variables, **options)

    s3 = s3fs.S3FileSystem(
        endpoint_url=secret["AWS_ENDPOINT_URL"],
        key="test",
        secret="test",
        client_kwargs={"region_name": "eu-west-1"},
        use_listings_cache=False,
    )
    s3.mkdir("my-bucket")
    first = start("driver", **driver)
    start("scheduler", f"--port={port}", *LOOPBACK)
    start("worker", *LOOPBACK)

    def saves():
        numbers = re.findall(r"generation-(\d+)-\w+/zarr.json", " ".join(s3.find("my-bucket")))
        return max(map(int, numbers), default=0)

    wait_until(lambda: first.poll() is not None or saves() >= 2)
    first.kill()
    output, errors = first.communicate()
    assert (output, "Error" in errors) == ("", False)
    output, errors = (second := start("driver", **driver)).communicate()
    assert second.returncode == 0, errors
    assert int(re.search(r"([\d,]+) calls", errors)[1].replace(",", "")) > 0  # not from the start
    assert {host for host, _ in machines.listening()} == {"127.0.0.1"}
    monkeypatch.setattr(sys, "path", list(sys.path))
    result, (event, _) = json.loads(output), resolve(f"{DEPLOY}/model.py:event")
    assert result == dr.estimate(event, rel_error=0.01, seed=result["seed"]).to_dict()


def build(folder):
    """Follow the Dockerfile with ``folder`` as the root, and a new environment as its Python."""
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    for line in (DEPLOY / "kubernetes" / "Dockerfile").read_text().splitlines():
        step, *words = shlex.split(line, comments=True) or [""]
        words = [re.sub("^/", f"{folder}/", word) for word in words]
        if step == "COPY":
            os.makedirs(words[-1], exist_ok=True)
            for source in (ROOT / word for word in words[:-1]):
                copier = shutil.copytree if source.is_dir() else shutil.copy
                copier(source, words[-1], **{"dirs_exist_ok": True} if source.is_dir() else {})
        elif step == "RUN":
            subprocess.run([folder / "bin" / words[0], *words[1:]], env=environment, check=True)
    return environment


@pytest.mark.slow
@pytest.mark.skipif("TRY_DOCKERFILE" not in os.environ, reason="downloads: set TRY_DOCKERFILE=1")
def test_the_steps_of_the_dockerfile_install_what_the_job_runs(tmp_path):
    options = {"cwd": tmp_path / "app", "env": build(tmp_path), "check": True, "stdout": PIPE}
    for container in ROLES.values():
        program, command = container["args"][:2]
        subprocess.run([tmp_path / "bin" / program, command, "--help"], **options)
    subprocess.run([tmp_path / "bin/python", "-c", "import bokeh, s3fs"], **options)
    done = subprocess.run([tmp_path / "bin/dask-rare", *ROLES["driver"]["args"][1:4]], **options)
    assert b"complete" in done.stdout
