"""Serves gRPC reflection under both of its service names, v1 and v1alpha.

The grpc_reflection library has only v1alpha. The messages of v1 are the same, so one handler serves both.
"""

import grpc
from google.protobuf import descriptor_pb2, descriptor_pool
from grpc_reflection.v1alpha import reflection, reflection_pb2

_V1_SERVICE = reflection.SERVICE_NAME.replace("v1alpha", "v1")


def serve_reflection(server: grpc.aio.Server, services: list[str]) -> None:
    """Adds reflection to a server. It lists the named services, and both reflection services."""
    _describe_v1()
    names = _V1_SERVICE, reflection.SERVICE_NAME
    handler = grpc.stream_stream_rpc_method_handler(
        reflection.aio.ReflectionServicer([*services, *names]).ServerReflectionInfo,
        reflection_pb2.ServerReflectionRequest.FromString,
        reflection_pb2.ServerReflectionResponse.SerializeToString,
    )
    server.add_generic_rpc_handlers(
        [grpc.method_handlers_generic_handler(name, {"ServerReflectionInfo": handler}) for name in names]
    )


def _describe_v1() -> None:
    """Registers a descriptor for the v1 service, because clients look up every service that is listed."""
    pool, alpha = descriptor_pool.Default(), reflection_pb2.DESCRIPTOR
    try:
        pool.FindServiceByName(_V1_SERVICE)
    except KeyError:
        file = descriptor_pb2.FileDescriptorProto(
            name="grpc/reflection/v1/reflection.proto",
            package=_V1_SERVICE.rpartition(".")[0],
            dependency=[alpha.name],
            service=descriptor_pb2.FileDescriptorProto.FromString(alpha.serialized_pb).service,
            syntax="proto3",
        )
        pool.AddSerializedFile(file.SerializeToString())
